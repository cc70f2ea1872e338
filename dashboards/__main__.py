from pathlib import Path

from dashboards.layout import render

Path(__file__).with_name("gfs-stream.json").write_text(render(), encoding="utf-8", newline="\n")
