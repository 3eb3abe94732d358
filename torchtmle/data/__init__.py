"""Reading, checking and encoding the user's data."""
