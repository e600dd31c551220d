"""The safety filter, through which every plan and every input passes."""
