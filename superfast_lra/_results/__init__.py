"""A result: how it is finished, saved, labelled and shown."""
