"""Replicate studies: how accurate is a method, and do its intervals cover?"""
