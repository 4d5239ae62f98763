"""Parameters that cells share: common values and forms."""
