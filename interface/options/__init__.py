"""From the options that all commands share to the cases, batches and outputs that they ask for."""
