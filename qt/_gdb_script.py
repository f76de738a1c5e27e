"""What gdb sources. Its scripts share one namespace, so the commands are run in another."""

import os
import runpy

runpy.run_path(os.path.join(os.path.dirname(__file__), "_gdb_commands.py"), run_name="qt_gdb")
