"""What every call of a layer has in common, whatever the scheme."""
