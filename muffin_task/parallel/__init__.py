"""How the work on bands and pixels is shared out."""
