"""From product text to proxies: encoders, principal components and projection heads."""
