"""The methods of Saibaba, Chung and Petroske, as they give them."""
