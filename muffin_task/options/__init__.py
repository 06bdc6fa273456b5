"""Every option, once, with its default, its help and its check."""
