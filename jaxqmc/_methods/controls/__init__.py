"""The control variates that serve any pricer with some capability."""
