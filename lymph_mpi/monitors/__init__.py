"""What watches the accepted steps of a run: for warnings, and for the numbers and fields that it reports."""
