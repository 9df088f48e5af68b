"""What a fit returns, and everything that is read from it."""
