"""What a solve runs on: processes, threads, the clock, the ledger of memory, and the space of m-vectors."""
