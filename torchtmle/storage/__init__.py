"""Writing files safely, and the container of every stored format."""
