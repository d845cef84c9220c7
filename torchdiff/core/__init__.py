"""What every scheme uses: images, layers, arcs, stencils, edge stops and checks. Private."""
