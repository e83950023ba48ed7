"""From text to terms: the parser, and the algebra of fixed and random terms."""
