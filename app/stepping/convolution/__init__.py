"""The paper's two schemes at equal steps, whose memory is a convolution summed by Fast Method II."""
