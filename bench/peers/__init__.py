"""The bridges that relay is measured against. None of them stores anything."""
