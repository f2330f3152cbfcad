"""What a fit offers: tables, predictions and effects."""
