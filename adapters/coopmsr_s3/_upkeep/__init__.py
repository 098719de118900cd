"""check, repair and gc: passes over the whole store, which compare and repair what nodes hold."""
