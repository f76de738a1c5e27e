"""What runs as Python starts. `python -m qt run` puts this folder on PYTHONPATH.

The build also copies the .pth file and _quickthreads_site.py to the top of site-packages.
"""
