"""Each file under versions/ is one step of the schema. None changes once it is released."""
