"""`verify`: tests of a plugin against what is known exactly."""
