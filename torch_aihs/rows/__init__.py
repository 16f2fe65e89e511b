"""Where X lives, and the passes over it. Every sum that leaves here covers all the ranks."""
