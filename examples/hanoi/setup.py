from setuptools import Extension, setup

import qt

setup(name="hanoi", ext_modules=[Extension("hanoi", ["hanoi.c"], include_dirs=[qt.get_include()])])
