"""The napari plug-in: a thin layer over `track`, `link`, `read_table` and `write_table`.

napari.yaml   what napari is told of it
widget.py     the panel
inputs.py     the viewer's layers, as the verbs' arguments
results.py    a table, as a layer; the reader of dropped files
task.py       a verb on a thread of its own, with its progress, its lines and Cancel
"""
