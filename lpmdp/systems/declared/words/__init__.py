"""A declared model's policy in words: shapes are guessed from the busiest states, and checked on all."""
