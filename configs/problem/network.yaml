name: network
side: 4
