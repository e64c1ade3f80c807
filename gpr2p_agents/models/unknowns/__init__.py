"""What the agent cannot know: finding it (`hidden`), and drawing it anew (`model`)."""
