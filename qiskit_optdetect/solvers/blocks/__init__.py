"""Problems whose states are block-diagonal, solved one block at a time."""
