"""Ranks, threads, memory, signals, and writing that survives a crash."""
