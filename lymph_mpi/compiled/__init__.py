"""A small compiler from formulas and loops to vector machine code, in memory. It alone imports llvmlite."""
