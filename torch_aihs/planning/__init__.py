"""How much a device can take, and which way a fit goes. It knows sizes, and never values."""
