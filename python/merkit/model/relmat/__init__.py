"""Known relations among the levels of a grouping factor, as ``relmat=`` gives them."""
