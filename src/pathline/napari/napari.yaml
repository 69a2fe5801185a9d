name: pathline
display_name: pathline
categories: ["Measurement", "IO"]
contributions:
  commands:
    - id: pathline.panel
      title: Track objects
      python_name: pathline.napari.widget:TrackPanel
    - id: pathline.read
      title: Open tracks or spots
      python_name: pathline.napari.results:reader_for
  widgets:
    - command: pathline.panel
      display_name: Track
  readers:
    - command: pathline.read
      accepts_directories: true
      filename_patterns: ["*.csv", "*.csv.gz", "*.tsv", "*.parquet", "*.xml", "*.xlsx", "*.geff"]
