"""Input checks, the rows, and the few passes that can be made over them. All private."""
