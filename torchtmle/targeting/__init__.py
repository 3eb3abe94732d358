"""The second stage. Read influence.py for the efficient influence function, then loop.py for the TMLE itself."""
