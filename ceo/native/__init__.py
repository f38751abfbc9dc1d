"""Machine code: LLVM IR for tapes, and for the few loops that must run without Python."""
