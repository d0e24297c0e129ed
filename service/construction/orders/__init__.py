"""From target weights to orders in whole lots; and, apart from that, the verdict on them."""
