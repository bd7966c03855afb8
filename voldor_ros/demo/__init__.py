"""The rendered scene that `voldor demo` plays, and its ray caster."""
