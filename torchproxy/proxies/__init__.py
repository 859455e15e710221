"""From product text and images to proxies: encoders, principal components and projection heads."""
