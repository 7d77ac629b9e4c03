"""The front doors ``minimize``, ``AskTell`` and ``argmin``. They read arguments, and no more."""
