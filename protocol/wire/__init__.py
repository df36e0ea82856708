"""What a plant and its controller say to each other, and the sockets that carry it."""
