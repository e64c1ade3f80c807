"""An interpreter of Python source that follows both sides of a branch."""
