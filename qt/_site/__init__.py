"""The folder that `python -m qt run` puts on PYTHONPATH. Other modules do not belong here."""
