"""What every suite shares: stored draws, summaries, timing and the manual's tables."""
