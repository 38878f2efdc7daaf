"""What a campaign's measured channels, or a described link, predict for other signals."""
