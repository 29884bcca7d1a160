"""Where a learned law acts: the sites, their neighbours and their mask. A place has no weights."""
