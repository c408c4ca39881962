"""Parts of native backends, for matrices that do not suit a tape or its fixed pivots."""
