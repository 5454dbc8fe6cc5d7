"""Reports: one HTML file each, with static SVG charts, no script and nothing fetched."""
