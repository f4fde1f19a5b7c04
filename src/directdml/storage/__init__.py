"""What a result holds, as typed parts; how they are pooled; and their stored form."""
