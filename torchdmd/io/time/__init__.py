"""Time stamps: their spellings, their step and their gaps."""
