<?xml version="1.0" encoding="UTF-8"?>
<library>
  <paper year="1992">
    <title>Implementing Lightweight Threads</title>
    <author>Stein &amp; Shah</author>
  </paper>
  <paper year="1993">
    <title>Tools and Techniques for Building Fast Portable Threads Packages</title>
    <author>Keppel</author>
  </paper>
</library>
