"""The fits that hold R, S and L, and roll them out."""
