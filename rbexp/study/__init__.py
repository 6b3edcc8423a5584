"""Studies: from configuration to cells, from cells to stores, from stores to statistics."""
