"""The files that votes and members come in: tables, matrices and Voteview downloads."""
