"""What the applications for text and for photographs share.

`colour` reduces a picture to one channel and back, `tone` undoes a camera's gamma, and `overlays`
finds padding and captions. `frames` applies those for the layers. `edges` estimates a kernel from
strong edges and restores with it, and `sizing` finds that kernel's size. `blending` moves a poor
answer back toward its input, and `reliability` asks whether a kernel explains the picture.
"""
