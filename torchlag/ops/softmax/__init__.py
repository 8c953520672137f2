"""The soft argmax over samples."""
